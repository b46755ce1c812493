# One 16 x 16 Polatis switch, clocked from the host. This backend has not met a real device.
fabric:
  switches: 1
  port_bandwidth: 100Gbps
  reconfiguration_delay: 6s # the whole dark time, until the links are back: measure yours
  fallback_bandwidth: none
  max_hops: 1 # more needs a routes_url, since the switch cannot relay
  backend:
    type: polatis
    password_env: POLATIS_PASSWORD
    switches:
      - url: http://ocs0.example:8008
        size: 16
        ports:
          r0: {ingress: 1, egress: 17}
          r1: {ingress: 2, egress: 18}
          r2: {ingress: 3, egress: 19}
          r3: {ingress: 4, egress: 20}
