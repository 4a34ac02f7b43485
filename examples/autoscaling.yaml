# Adds masters when they are busy, through the scale subresource. Needs metrics-server.
# The manifest leaves out spec.replicas, so that applying it again does not undo the autoscaler.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: elastic
spec:
  resources:
    requests: {cpu: 100m}
---
apiVersion: autoscaling/v1
kind: HorizontalPodAutoscaler
metadata:
  name: elastic
spec:
  scaleTargetRef: {apiVersion: slotwise.dev/v1alpha1, kind: RedisCluster, name: elastic}
  minReplicas: 3
  maxReplicas: 9
  targetCPUUtilizationPercentage: 70
