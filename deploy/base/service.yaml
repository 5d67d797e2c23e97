apiVersion: v1
kind: Service
metadata: {name: chainfit}
spec:
  selector: {app.kubernetes.io/name: chainfit}
  # A replica that is not ready is the one whose metrics matter most.
  publishNotReadyAddresses: true
  ports:
    - {name: metrics, port: 9750, targetPort: metrics, protocol: TCP}
