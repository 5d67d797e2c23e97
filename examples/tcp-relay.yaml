# Public images that carry traffic through the next-hop contract: two TCP relays before a web server.
# Once applied, any pod of the namespace can fetch http://tcp-relay-entry-0:8080/
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata:
  name: tcp-relay
spec:
  bandwidth: 50Mbps
  kubernetes:
    ports:
      - {name: traffic, containerPort: 8080}
    podTemplate:
      spec:
        automountServiceAccountToken: false
        securityContext:
          runAsNonRoot: true
          runAsUser: 101
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: function
            readinessProbe:
              tcpSocket: {port: traffic}
              periodSeconds: 2
            securityContext:
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
  functions:
    - name: gate
      image: alpine/socat:1.8.0.3
      cpu: 400m
      perInstance: {memory: 32Mi}
      minInstances: 2
      maxInstances: 4
      kubernetes: &relay
        command: [socat]
        args: ["TCP-LISTEN:8080,fork,reuseaddr", "TCP:$(CHAINFIT_NEXT_HOP):8080"]
    - name: relay
      image: alpine/socat:1.8.0.3
      cpu: 200m
      perInstance: {memory: 32Mi}
      maxInstances: 2
      kubernetes: *relay
    - name: web
      image: nginxinc/nginx-unprivileged:1.28-alpine
      cpu: 200m
      perInstance: {memory: 64Mi}
      maxInstances: 2
