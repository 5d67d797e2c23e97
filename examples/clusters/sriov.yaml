# Three user-plane nodes with SR-IOV devices and huge pages, kept free by a taint, and a plain one.
apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  platform: kubernetes
  hosts:
    - &user-plane
      name: up-1
      capacity:
        {cpu: 16, memory: 64Gi, pods: 110, hugepages-1Gi: 16Gi, intel.com/sriov_n3: 4, intel.com/sriov_n6: 4}
      used: {cpu: 13, memory: 20Gi, pods: 14, hugepages-1Gi: 8Gi, intel.com/sriov_n3: 3}
      bandwidth: 25Gbps
      labels: {sriov: "true"}
      taints: [{key: example.com/user-plane}]
    - {<<: *user-plane, name: up-2}
    - {<<: *user-plane, name: up-3, used: {cpu: 12, memory: 24Gi, pods: 12, intel.com/sriov_n3: 4}}
    - name: worker-1
      capacity: {cpu: 8, memory: 32Gi, pods: 110}
      used: {cpu: 5500m, memory: 12Gi, pods: 30}
      bandwidth: 10Gbps
