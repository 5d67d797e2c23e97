apiVersion: v1
kind: Namespace
metadata:
  name: chainfit-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
