# Eight busy hosts. Together they have 16 CPU free, but none has more than 2.5.
apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  racks:
    - {name: rack-a, uplink: 40Gbps}
    - {name: rack-b, uplink: 40Gbps}
  hosts:
    - &host
      name: node-1
      rack: rack-a
      capacity: {cpu: 16, memory: 64Gi}
      used: {cpu: 13500m, memory: 40Gi}
      bandwidth: 10Gbps
    - {<<: *host, name: node-2, used: {cpu: 13700m, memory: 31Gi}}
    - {<<: *host, name: node-3, used: {cpu: 13900m, memory: 52Gi}}
    - {<<: *host, name: node-4, used: {cpu: 14400m, memory: 28Gi}}
    - {<<: *host, name: node-5, rack: rack-b, used: {cpu: 13500m, memory: 44Gi}}
    - {<<: *host, name: node-6, rack: rack-b, used: {cpu: 13800m, memory: 36Gi}}
    - {<<: *host, name: node-7, rack: rack-b, used: {cpu: 14000m, memory: 48Gi}}
    - {<<: *host, name: node-8, rack: rack-b, used: {cpu: 15200m, memory: 57Gi}}
