# Three masters with a replica each. Every field is optional: docs/rediscluster.md lists them all.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  replicas: 3 # masters: change this, and the slots move while clients keep working
  replicasPerMaster: 1
