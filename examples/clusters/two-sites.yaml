# The network of the MASRN experiments, rebuilt from its description: six access, five edge and
# five core nodes, and two sites of eight hosts behind a router and a switch each.
apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  cpuStep: 1
  hosts:
    - {name: server-1, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-2, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-3, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-4, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-5, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-6, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-7, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-8, rack: site-1, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-9, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-10, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-11, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-12, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-13, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-14, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-15, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
    - {name: server-16, rack: site-2, capacity: {cpu: 48}, bandwidth: 10Gbps}
  links:
    - {between: [access-1, edge-1], bandwidth: 40Gbps}
    - {between: [access-2, edge-1], bandwidth: 40Gbps}
    - {between: [access-3, edge-2], bandwidth: 40Gbps}
    - {between: [access-4, edge-2], bandwidth: 40Gbps}
    - {between: [access-5, edge-5], bandwidth: 40Gbps}
    - {between: [access-6, edge-5], bandwidth: 40Gbps}
    - {between: [edge-1, core-1], bandwidth: 40Gbps}
    - {between: [edge-1, core-2], bandwidth: 40Gbps}
    - {between: [edge-2, core-2], bandwidth: 40Gbps}
    - {between: [edge-2, core-3], bandwidth: 40Gbps}
    - {between: [edge-3, core-3], bandwidth: 40Gbps}
    - {between: [edge-3, core-4], bandwidth: 40Gbps}
    - {between: [edge-4, core-4], bandwidth: 40Gbps}
    - {between: [edge-4, core-5], bandwidth: 40Gbps}
    - {between: [edge-5, core-5], bandwidth: 40Gbps}
    - {between: [edge-5, core-1], bandwidth: 40Gbps}
    - {between: [core-1, core-2], bandwidth: 40Gbps}
    - {between: [core-2, core-3], bandwidth: 40Gbps}
    - {between: [core-3, core-4], bandwidth: 40Gbps}
    - {between: [core-4, core-5], bandwidth: 40Gbps}
    - {between: [core-5, core-1], bandwidth: 40Gbps}
    - {between: [edge-3, router-1], bandwidth: 40Gbps}
    - {between: [router-1, switch-1], bandwidth: 40Gbps}
    - {between: [edge-4, router-2], bandwidth: 40Gbps}
    - {between: [router-2, switch-2], bandwidth: 40Gbps}
    # Each server's own bandwidth limits these.
    - {between: [switch-1, server-1]}
    - {between: [switch-1, server-2]}
    - {between: [switch-1, server-3]}
    - {between: [switch-1, server-4]}
    - {between: [switch-1, server-5]}
    - {between: [switch-1, server-6]}
    - {between: [switch-1, server-7]}
    - {between: [switch-1, server-8]}
    - {between: [switch-2, server-9]}
    - {between: [switch-2, server-10]}
    - {between: [switch-2, server-11]}
    - {between: [switch-2, server-12]}
    - {between: [switch-2, server-13]}
    - {between: [switch-2, server-14]}
    - {between: [switch-2, server-15]}
    - {between: [switch-2, server-16]}
