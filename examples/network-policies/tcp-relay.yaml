# What ../tcp-relay.yaml needs in a namespace that denies all traffic by default.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: tcp-relay}
spec:
  podSelector: &chain
    matchLabels: {chainfit.io/chain: tcp-relay}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{podSelector: *chain}]
      ports: [{protocol: TCP, port: 8080}]
  egress:
    - to: [{podSelector: *chain}]
      ports: [{protocol: TCP, port: 8080}]
    # Each function looks up its next hop by name.
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports: [{protocol: UDP, port: 53}, {protocol: TCP, port: 53}]
---
# Clients reach only the first function, so they cannot skip it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: tcp-relay-entry}
spec:
  podSelector:
    matchLabels: {chainfit.io/chain: tcp-relay, chainfit.io/function: gate}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: client}
      ports: [{protocol: TCP, port: 8080}]
