# A new cluster of five masters, filled from the newest backup that backup.yaml took.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: restored
spec:
  replicas: 5
  bootstrap:
    from: s3://backups/demo
    secretName: s3
