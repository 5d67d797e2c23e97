apiVersion: v1
kind: ServiceAccount
metadata: {name: chainfit}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: chainfit}
rules:
  # What is free
  - {apiGroups: [""], resources: [nodes, pods], verbs: [list, watch]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [list, watch]}
  - {apiGroups: [metrics.k8s.io], resources: [nodes], verbs: [list]}
  # What else decides where a pod can run. Optional: without it chainfit warns, and learns from refusals.
  - apiGroups: [""]
    resources: [limitranges, resourcequotas, persistentvolumeclaims, persistentvolumes, namespaces]
    verbs: [list, watch]
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list, watch]}
  - {apiGroups: [node.k8s.io], resources: [runtimeclasses], verbs: [list, watch]}
  - {apiGroups: [scheduling.k8s.io], resources: [priorityclasses], verbs: [list, watch]}
  # The chains. Patching them sets the finalizer.
  - {apiGroups: [chainfit.io], resources: [servicechains], verbs: [get, list, watch, patch]}
  - {apiGroups: [chainfit.io], resources: [servicechains/status], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create]}
  # Telling an uninstall, which leaves the chains running, from the deletion of a chain
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [servicechains.chainfit.io]
    verbs: [get]
  # What they become
  - {apiGroups: [apps], resources: [deployments], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [services, configmaps], verbs: [get, list, watch, create, patch, delete]}
  # Draining a pod's connections before it stops, which changes one of its labels.
  - {apiGroups: [""], resources: [pods], verbs: [patch]}
  # Making evictions wait until an instance has moved.
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets/status], verbs: [patch]}
  # Releasing nodes and bringing them back. Not needed if nothing ever consolidates.
  - {apiGroups: [""], resources: [nodes], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: chainfit}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: chainfit}
subjects: [{kind: ServiceAccount, name: chainfit}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: chainfit-election}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: chainfit-election}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: chainfit-election}
subjects: [{kind: ServiceAccount, name: chainfit}]
