//! The backup's CronJob, and the Job that fills a new cluster.

use k8s_openapi::api::batch::v1::{CronJob, CronJobSpec, Job, JobSpec, JobTemplateSpec};
use k8s_openapi::api::core::v1::{
    Affinity, Container, EnvFromSource, EnvVar, EnvVarSource, PodSpec, PodTemplateSpec,
    ResourceRequirements, SecretEnvSource, SecretKeySelector,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::json;
use slotwise_plan::MemberId;

use super::credentials::{REPLICATION_PASSWORD_KEY, REPLICATION_USER};
use super::pod::{TLS_FOLDER, mount, secret_volume};
use super::{Blueprint, CLIENT_PORT, REVISION_ANNOTATION, TLS_KEYS, fingerprint, unless_empty};

const JOB_SECRET_FOLDER: &str = "/etc/slotwise/job";

/// What differs between the two kinds of Job.
struct TransferJob<'a> {
    arguments: Vec<String>,
    /// `FROM` or `TO`: the side of the transfer that this cluster is.
    own_side: &'static str,
    secret: Option<&'a String>,
    service_account: Option<&'a String>,
}

impl Blueprint {
    pub fn backup_cron_job(&self) -> Option<CronJob> {
        let backup = self.spec.backup.as_ref()?;
        let mut arguments = vec![
            "backup".to_owned(),
            format!("--from={}", self.url(&self.names.client_domain())),
            format!("--to={}", backup.url),
        ];
        arguments.extend(backup.keep.map(|keep| format!("--keep={keep}")));
        let job = self.job(TransferJob {
            arguments,
            own_side: "FROM",
            secret: backup.secret_name.as_ref(),
            service_account: backup.service_account_name.as_ref(),
        });
        let metadata = self.metadata(self.names.backup());
        Some(CronJob {
            spec: Some(CronJobSpec {
                schedule: backup.schedule.clone(),
                concurrency_policy: Some("Forbid".to_owned()),
                starting_deadline_seconds: Some(3600),
                job_template: JobTemplateSpec {
                    metadata: Some(ObjectMeta {
                        labels: metadata.labels.clone(),
                        ..Default::default()
                    }),
                    // One whose pod never starts would otherwise keep all later ones from running.
                    spec: Some(JobSpec { active_deadline_seconds: Some(12 * 3600), ..job }),
                },
                ..Default::default()
            }),
            metadata,
            status: None,
        })
    }

    pub fn restore_job(&self) -> Option<Job> {
        let bootstrap = self.spec.bootstrap.as_ref()?;
        // The client Service is still closed.
        let first_pod = self.names.pod_domain(&self.names.pod(MemberId { shard: 0, ordinal: 0 }));
        let job = self.job(TransferJob {
            arguments: vec![
                "import".to_owned(),
                format!("--from={}", bootstrap.from),
                format!("--to={}", self.url(&first_pod)),
                "--start-over".to_owned(),
            ],
            own_side: "TO",
            secret: bootstrap.secret_name.as_ref(),
            service_account: bootstrap.service_account_name.as_ref(),
        });
        let mut metadata = self.metadata(self.names.restore());
        metadata.annotations =
            Some([(REVISION_ANNOTATION.to_owned(), self.restore_revision())].into());
        Some(Job { metadata, spec: Some(job), status: None })
    }

    /// Differs when the restore must start again.
    pub fn restore_revision(&self) -> String {
        fingerprint(&json!(self.spec.bootstrap))
    }

    fn url(&self, host: &str) -> String {
        let scheme = if self.spec.tls.is_some() { "rediss" } else { "redis" };
        format!("{scheme}://{host}:{CLIENT_PORT}")
    }

    fn job(&self, transfer: TransferJob) -> JobSpec {
        let options = &self.spec.pod_options;
        let mut labels = options.labels.clone();
        labels.extend(self.names.job_pod_labels());
        let job_secret = transfer.secret.map(|name| secret_volume("job", name.clone(), &[]));
        let pod = PodSpec {
            containers: vec![self.transfer_container(&transfer)],
            volumes: unless_empty(self.tls_volume().into_iter().chain(job_secret).collect()),
            restart_policy: Some("Never".to_owned()),
            service_account_name: transfer.service_account.cloned(),
            affinity: (options
                .affinity
                .as_ref()
                .and_then(|affinity| affinity.node_affinity.clone()))
            .map(|hosts| Affinity { node_affinity: Some(hosts), ..Default::default() }),
            ..self.restricted_pod()
        };
        JobSpec {
            backoff_limit: Some(2),
            template: PodTemplateSpec {
                metadata: Some(ObjectMeta { labels: Some(labels), ..Default::default() }),
                spec: Some(pod),
            },
            ..Default::default()
        }
    }

    fn transfer_container(&self, transfer: &TransferJob) -> Container {
        let variable = |name: &str, value: Option<String>| EnvVar {
            name: format!("SLOTWISE_{}_{name}", transfer.own_side),
            value,
            value_from: None,
        };
        let password = SecretKeySelector {
            name: self.names.internal_secret(),
            key: REPLICATION_PASSWORD_KEY.to_owned(),
            optional: None,
        };
        let password = EnvVarSource { secret_key_ref: Some(password), ..Default::default() };
        let mut env = vec![
            variable("USER", Some(REPLICATION_USER.to_owned())),
            EnvVar { value_from: Some(password), ..variable("PASSWORD", None) },
        ];
        let mut mounts: Vec<_> =
            transfer.secret.iter().map(|_| mount("job", JOB_SECRET_FOLDER)).collect();
        if self.spec.tls.is_some() {
            let files = ["CA_FILE", "CERT_FILE", "KEY_FILE"].into_iter().zip(TLS_KEYS);
            env.extend(
                files.map(|(name, key)| variable(name, Some(format!("{TLS_FOLDER}/{key}")))),
            );
            mounts.push(mount("tls", TLS_FOLDER));
        }
        let from_secret = |name: &String| EnvFromSource {
            secret_ref: Some(SecretEnvSource { name: name.clone(), optional: None }),
            ..Default::default()
        };
        let requests = [("cpu", "100m"), ("memory", "256Mi")];
        Container {
            args: Some(
                transfer.arguments.iter().map(|argument| super::pod::literal(argument)).collect(),
            ),
            env: Some(env),
            env_from: transfer.secret.map(|name| vec![from_secret(name)]),
            volume_mounts: unless_empty(mounts),
            resources: Some(ResourceRequirements {
                requests: Some(
                    requests.map(|(name, amount)| (name.into(), Quantity(amount.into()))).into(),
                ),
                ..Default::default()
            }),
            ..self.restricted_container("transfer", "slotwise-operator")
        }
    }
}
