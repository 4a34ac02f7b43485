# Nightly backups. Secret s3 holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION.
# To take one now: kubectl create job demo-now --from=cronjob/demo-backup
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  backup:
    schedule: "0 3 * * *"
    url: s3://backups/demo
    secretName: s3
    keep: 7
