apiVersion: v1
kind: ServiceAccount
metadata: {name: chainfit-agent, namespace: chainfit-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: chainfit-agent}
rules:
  # The chains, their instances and their clients. The agent writes nothing.
  - {apiGroups: [""], resources: [configmaps, pods], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: chainfit-agent}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: chainfit-agent}
subjects: [{kind: ServiceAccount, name: chainfit-agent, namespace: chainfit-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: chainfit-agent, namespace: chainfit-system}
rules:
  # An agent that is stopped tells a restart from its removal by this.
  - {apiGroups: [apps], resources: [daemonsets], resourceNames: [chainfit-agent], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: chainfit-agent, namespace: chainfit-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: chainfit-agent}
subjects: [{kind: ServiceAccount, name: chainfit-agent, namespace: chainfit-system}]
