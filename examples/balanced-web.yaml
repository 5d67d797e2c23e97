# A web server split in three, behind a balancer made of stock HAProxy.
# Once applied, any pod of the namespace can fetch http://balanced-web-entry-0:8080/
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata:
  name: balanced-web
spec:
  bandwidth: 50Mbps
  kubernetes:
    ports:
      - {name: traffic, containerPort: 8080}
    podTemplate:
      spec:
        containers:
          - name: function
            readinessProbe:
              tcpSocket: {port: 8080}
              periodSeconds: 2
  balancer:
    image: haproxy:3.2-alpine
    cpu: 100m
    perInstance: {memory: 64Mi}
    kubernetes:
      command: [sh, -c, 'echo "$CONFIG" >/tmp/haproxy.cfg && exec haproxy -db -f /tmp/haproxy.cfg']
      env:
        - name: NAMESPACE
          valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
        - name: CONFIG
          value: |
            global
              maxconn 1000
            resolvers cluster
              parse-resolv-conf
              accepted_payload_size 8192
            listen chain
              mode tcp
              bind :8080
              balance leastconn
              timeout connect 1s
              timeout client 1m
              timeout server 1m
              # DNS may still list an instance that has stopped. Then another one is tried.
              retries 3
              option redispatch 1
              # The next hop has one address for each ready instance. HAProxy needs its full name.
              default-server resolvers cluster resolve-prefer ipv4 init-addr none
              server-template instance 8 "${CHAINFIT_NEXT_HOP}.${NAMESPACE}.svc.cluster.local:8080"
  functions:
    - name: web
      image: nginxinc/nginx-unprivileged:1.28-alpine
      cpu: 600m
      perInstance: {memory: 64Mi}
      minInstances: 3
      maxInstances: 8
