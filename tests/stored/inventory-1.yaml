apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  hosts:
    - {name: north-edge, capacity: {cpu: 8, memory: 32Gi}, used: {cpu: 3, memory: 8Gi}}
    - {name: south-edge, capacity: {cpu: 8, memory: 32Gi}, used: {cpu: 6, memory: 12Gi}}
    - {name: regional-1, capacity: {cpu: 32, memory: 128Gi}, used: {cpu: 26, memory: 64Gi}}
    - {name: regional-2, capacity: {cpu: 32, memory: 128Gi}, used: {cpu: 24, memory: 80Gi}}
    - {name: central, capacity: {cpu: 96, memory: 512Gi}, used: {cpu: 20, memory: 96Gi}}
  links:
    - {between: [cell-north, north-edge], bandwidth: 10Gbps, delay: 300us}
    - {between: [cell-south, south-edge], bandwidth: 10Gbps, delay: 300us}
    - {between: [north-edge, metro], bandwidth: 10Gbps, delay: 1ms, price: 0.01}
    - {between: [south-edge, metro], bandwidth: 10Gbps, delay: 1200us, price: 0.01}
    - {between: [north-edge, south-edge], bandwidth: 1Gbps, delay: 2ms, price: 0.03}
    - {between: [metro, regional-1], bandwidth: 25Gbps, delay: 20us}
    - {between: [metro, regional-2], bandwidth: 25Gbps, delay: 20us}
    - {between: [metro, peering], bandwidth: 40Gbps, delay: 500us, price: 0.005}
    - {between: [metro, central], bandwidth: 40Gbps, delay: 7ms, price: 0.02}
    - {between: [central, transit], bandwidth: 100Gbps, delay: 100us}
