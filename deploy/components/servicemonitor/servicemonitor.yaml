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
    # Without honorLabels, a chain's namespace would be renamed to exported_namespace.
    - {port: metrics, interval: 30s, honorLabels: true}
