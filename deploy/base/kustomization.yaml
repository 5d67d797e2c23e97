apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: chainfit-system
labels:
  - pairs: {app.kubernetes.io/name: chainfit}
resources: [crd.yaml, namespace.yaml, rbac.yaml, deployment.yaml, service.yaml]
configMapGenerator:
  - name: chainfit-settings
    files: [settings.yaml]
