apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata: {name: chainfit-placeholder}
# Below every ordinary pod, but not below -10, where the Cluster Autoscaler stops adding nodes.
value: -5
preemptionPolicy: Never
description: Idle pods that stand for the instances of chains that do not fit yet.
