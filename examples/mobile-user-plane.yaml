# A 5G user plane: GTP-U from the radio network ends in the UPF, passes a firewall, and leaves
# through carrier-grade NAT. The two ends have SR-IOV interfaces, attached by Multus.
# It needs nodes labelled sriov=true that offer the devices and huge pages named below,
# and the NetworkAttachmentDefinitions sriov-n3 and sriov-n6.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata:
  name: user-plane
spec:
  bandwidth: 4Gbps
  packetSize: 800
  priority: 100
  kubernetes:
    guaranteed: true
    tolerations:
      - {key: example.com/user-plane, operator: Exists, effect: NoSchedule}
    podTemplate:
      spec:
        terminationGracePeriodSeconds: 60
        containers:
          - name: function
            securityContext:
              capabilities: {add: [NET_ADMIN, IPC_LOCK]}
  functions:
    - name: upf
      image: example.com/upf:2.4
      cpu: 4
      perInstance: {memory: 2Gi, hugepages-1Gi: 2Gi, intel.com/sriov_n3: 1}
      minInstances: 2
      maxInstances: 4
      stateful: true
      trafficRatio: 0.95 # the tunnel's headers come off
      hostSelector: {sriov: "true"}
      kubernetes:
        networks: [sriov-n3@n3]
        ports:
          - {name: gtp-u, containerPort: 2152, protocol: UDP}
          - {name: pfcp, containerPort: 8805, protocol: UDP}
        podTemplate:
          spec:
            volumes:
              - {name: hugepages, emptyDir: {medium: HugePages}}
            containers:
              - name: function
                volumeMounts: [{name: hugepages, mountPath: /dev/hugepages}]
    - name: firewall
      image: example.com/firewall:1
      packetTime: 4us
      perInstance: {memory: 1Gi}
      maxInstances: 4
      kubernetes:
        ports: [{name: geneve, containerPort: 6081, protocol: UDP}]
    - name: nat
      image: example.com/cgnat:3.1
      cpu: 2
      perInstance: {memory: 2Gi, intel.com/sriov_n6: 1}
      maxInstances: 2
      stateful: true
      hostSelector: {sriov: "true"}
      kubernetes:
        networks: [sriov-n6@n6]
        ports: [{name: geneve, containerPort: 6081, protocol: UDP}]
