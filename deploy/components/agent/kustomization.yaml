apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [rbac.yaml, daemonset.yaml]
patches:
  # The agent needs the node's network and processes, which the restricted profile forbids.
  - patch: |
      apiVersion: v1
      kind: Namespace
      metadata:
        name: chainfit-system
        labels: {pod-security.kubernetes.io/enforce: privileged}
