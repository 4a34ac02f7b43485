# A cache: no volumes, and the least used keys make room for new ones.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: cache
spec:
  replicas: 3
  storage: {ephemeral: true}
  resources:
    limits: {memory: 256Mi}
  config:
    maxmemory-policy: allkeys-lfu
