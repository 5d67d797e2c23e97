apiVersion: apps/v1
kind: Deployment
metadata: {name: chainfit}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: chainfit}
  template:
    metadata:
      labels: {app.kubernetes.io/name: chainfit}
    spec:
      serviceAccountName: chainfit
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: chainfit}
      containers:
        - name: controller
          image: chainfit:0.1.0
          args:
            - run
            - --kubernetes
            - --config=/etc/chainfit/settings.yaml
            - --listen=:9750
            - --log-format=json
          ports:
            - {name: metrics, containerPort: 9750, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 200m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/chainfit, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: chainfit-settings}
