# For clients outside Kubernetes. They start at any host, on the port of Service demo-external.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  externalAccess: {type: NodePort}
