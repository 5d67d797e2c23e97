apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: chainfit
  namespace: chainfit-system
  labels: {app.kubernetes.io/name: chainfit}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: chainfit}
  endpoints:
    - {port: metrics, interval: 30s}
