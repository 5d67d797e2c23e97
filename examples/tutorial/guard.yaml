# All that pods labelled app=shop send, but for DNS, passes a firewall that allows only port 80.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: guard}
spec:
  bandwidth: 100Mbps
  kubernetes:
    steering: transparent
    traffic:
      from: {podSelector: {app: shop}}
  functions:
    - name: firewall
      image: chainfit:0.1.0  # Any image with nftables would do.
      cpu: 200m
      perInstance: {memory: 32Mi}
      stateful: true
      kubernetes:
        state: conntrack  # A successor can take over its connections.
        command:
          - sh
          - -ec
          - nft "$RULES"; touch /tmp/ready; trap exit TERM; sleep infinity & wait
        env:
          - name: RULES
            value: |
              table ip firewall {
                chain forward {
                  type filter hook forward priority filter; policy drop;
                  ct state established,related accept
                  tcp dport 80 accept
                }
              }
        podTemplate:
          spec:
            containers:
              - name: function
                readinessProbe:
                  exec: {command: [test, -e, /tmp/ready]}
                  periodSeconds: 2
                  timeoutSeconds: 5
                securityContext:
                  runAsUser: 0
                  capabilities: {drop: [ALL], add: [NET_ADMIN]}
