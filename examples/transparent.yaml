# All that pods labelled app=shop send, but for DNS, passes a firewall, Suricata and a NAT.
# It needs the agent and the image of images/functions.Containerfile; see docs/transparent-steering.md.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata:
  name: egress
spec:
  bandwidth: 100Mbps
  kubernetes:
    steering: transparent
    traffic:
      from: {podSelector: {app: shop}}
    drainTimeout: 2m
    podTemplate:
      spec:
        automountServiceAccountToken: false
        containers:
          - name: function
            # An instance gets traffic once it is ready, so it must not be before its rules are in.
            readinessProbe:
              exec: {command: [test, -e, /tmp/ready]}
              periodSeconds: 2
              timeoutSeconds: 5
            securityContext:
              capabilities: {drop: [ALL], add: [NET_ADMIN, NET_RAW]}
  functions:
    - name: firewall
      image: debian-functions:12
      cpu: 400m
      perInstance: {memory: 32Mi}
      minInstances: 2
      maxInstances: 4
      spread: host
      stateful: true
      kubernetes:
        state: conntrack
        command: &load-rules
          - sh
          - -ec
          - nft "$RULES"; touch /tmp/ready; trap exit TERM; sleep infinity & wait
        env:
          - name: RULES
            value: |
              flush ruleset
              table ip firewall {
                chain forward {
                  type filter hook forward priority filter; policy drop;
                  ct state established,related accept
                  iifname "in" tcp dport { 80, 443, 8080 } tcp flags syn / syn,ack accept
                }
              }
    - name: suricata
      image: debian-functions:12
      mode: wire
      cpu: 500m
      perInstance: {memory: 256Mi}
      maxInstances: 4
      stateful: true
      kubernetes:
        command:
          - sh
          - -ec
          - |
            cd /tmp; rm -f ready suricata.log
            echo "$CONFIG" >suricata.yaml
            echo "$RULES" >local.rules
            (until grep -qs "Engine started" suricata.log; do sleep 1; done; touch ready) &
            exec suricata -c suricata.yaml -S local.rules -l . --af-packet
        env:
          - name: RULES
            value: alert http any any -> any any (msg:"Test signature"; http.uri; content:"/attack"; sid:1;)
          - name: CONFIG
            value: |
              %YAML 1.1
              ---
              af-packet:
                - {interface: in, copy-iface: out, copy-mode: ips, cluster-id: 1, threads: 1}
                - {interface: out, copy-iface: in, copy-mode: ips, cluster-id: 2, threads: 1}
              outputs:
                - fast: {enabled: yes, filename: /dev/stdout}
              logging:
                outputs:
                  - console: {enabled: yes}
                  - file: {enabled: yes, filename: suricata.log}
    - name: nat
      image: debian-functions:12
      cpu: 200m
      perInstance: {memory: 32Mi}
      maxInstances: 2
      stateful: true
      kubernetes:
        command: *load-rules
        env:
          - name: RULES
            value: |
              flush ruleset
              table ip nat {
                chain postrouting {
                  type nat hook postrouting priority srcnat;
                  oifname "out" masquerade
                }
              }
