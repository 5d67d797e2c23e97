image:
  # Where you pushed the image built from deploy/Containerfile.
  repository: chainfit
  # The default is the chart's appVersion.
  tag: ""
imagePullSecrets: []

# The `spec` of chainfit's settings file. A change restarts the controller, but no chain.
settings: {}

# Whatever is left empty below is as in the Kustomize base.
controller:
  replicas: 2
  resources: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# Transparent steering needs the agent, and a namespace that allows privileged pods.
agent:
  enabled: false
  resources: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# The PriorityClass that `settings.controller.requestNodes` needs.
placeholders:
  enabled: false

# This needs the Prometheus Operator.
serviceMonitor:
  enabled: false
