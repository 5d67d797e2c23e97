# A client, and a web server that it can reach on two ports. Neither knows of the firewall.
apiVersion: v1
kind: Pod
metadata:
  name: shop
  labels: {app: shop}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - {name: shop, image: "busybox:1.37.0-musl", command: [sleep, "86400"]}
---
apiVersion: v1
kind: Pod
metadata:
  name: web
  labels: {app: web}
spec:
  containers:
    - name: web
      image: nginxinc/nginx-unprivileged:1.28-alpine
      readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec:
  selector: {app: web}
  ports:
    - {name: public, port: 80, targetPort: 8080, protocol: TCP}
    - {name: admin, port: 8080, targetPort: 8080, protocol: TCP}
