# A primary store: bounded memory, and no acknowledged write lost in a failover.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: store
spec:
  replicas: 3
  replicasPerMaster: 1
  durability: replicated
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 256Mi} # maxmemory becomes three quarters of this
  storage:
    size: 2Gi # room for the AOF and its rewrite
