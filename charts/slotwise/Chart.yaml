apiVersion: v2
name: slotwise
description: The Slotwise operator, which runs Redis Clusters on Kubernetes
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [redis, redis-cluster, operator, database]
