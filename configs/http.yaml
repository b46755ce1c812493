# Sends each plan to a site's own controller. examples/plan_receiver.py answers at this address.
fabric:
  switches: 4
  port_bandwidth: 400Gbps
  reconfiguration_delay: 7us
  fallback_bandwidth: none
  max_hops: 1
  backend:
    type: http
    url: http://127.0.0.1:8080/plans
    token_env: FABRIC_TOKEN
