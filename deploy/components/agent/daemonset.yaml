apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: chainfit-agent
  namespace: chainfit-system
  labels: {app.kubernetes.io/name: chainfit-agent}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: chainfit-agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: chainfit-agent}
      annotations:
        # The runtime's default profile forbids the mount that keeps a switch alive.
        container.apparmor.security.beta.kubernetes.io/agent: unconfined
    spec:
      serviceAccountName: chainfit-agent
      priorityClassName: system-node-critical
      enableServiceLinks: false
      hostNetwork: true  # for the tunnel's socket
      hostPID: true  # to find the pods' network namespaces
      dnsPolicy: ClusterFirstWithHostNet  # tells it the address of the cluster's DNS
      nodeSelector: {kubernetes.io/os: linux}
      # A client on a node without an agent would not be steered.
      tolerations: [{operator: Exists}]
      containers:
        - name: agent
          image: chainfit:0.1.0
          args:
            - agent
            - --node-name=$(NODE_NAME)
            - --node-address=$(NODE_ADDRESS)
            - --listen=$(NODE_ADDRESS):9751
            - --log-format=json
          env:
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: NODE_ADDRESS, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
          ports:
            - {name: metrics, containerPort: 9751, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            seLinuxOptions: {type: spc_t}
            capabilities:
              drop: [ALL]
              add:
                - NET_ADMIN  # interfaces, routes, tc and nftables
                - SYS_ADMIN  # entering and making namespaces
                - SYS_CHROOT  # entering the node's mount namespace
                - SYS_PTRACE  # opening the namespaces of other users' processes
