version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  ignore_only:
    # A link is not a request and a response: frames go up and down independently.
    RPC_REQUEST_STANDARD_NAME:
      - proto/tiercache/v1/link.proto
      - proto/tiercache/v1/peer.proto
    RPC_RESPONSE_STANDARD_NAME:
      - proto/tiercache/v1/link.proto
      - proto/tiercache/v1/peer.proto
breaking:
  use:
    - FILE
