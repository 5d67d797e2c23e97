# Four compute hosts of an OpenStack cloud, as `chainfit snapshot --openstack` might print them.
apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  platform: openstack
  hosts:
    - &compute {name: compute-1, rack: az1, capacity: {cpu: 8, memory: 32Gi, disk: 500Gi}}
    - {<<: *compute, name: compute-2, used: {cpu: 1, memory: 4Gi, disk: 40Gi}}
    - {<<: *compute, name: compute-3, rack: az2, used: {cpu: 4, memory: 16Gi, disk: 80Gi}}
    - {<<: *compute, name: compute-4, rack: az2, used: {cpu: 7, memory: 28Gi, disk: 200Gi}}
