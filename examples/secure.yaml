# TLS, a read-only user and a NetworkPolicy. It waits for two Secrets:
#   demo-tls     a certificate for *.demo-nodes.NAMESPACE.svc and demo.NAMESPACE.svc (docs/operating.md)
#   demo-reader  kubectl create secret generic demo-reader --from-literal=password=...
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  tls: {secretName: demo-tls}
  auth:
    users:
      - name: reader
        rules: ~* +@read +@connection +cluster|slots +cluster|shards
        secretName: demo-reader
  networkPolicy: {} # clients from this namespace only
