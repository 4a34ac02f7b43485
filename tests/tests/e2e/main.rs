//! The operator on a real Kubernetes, installed through Helm. The tests run one at a time.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `E2E_KUBECONFIG` | A disposable Kubernetes with three hosts in three zones, whose pod, Service and host addresses can be reached from here |
//! | `E2E_IMAGE` | The image, as `repository:tag`, present on every host |
//! | `E2E_HOST_COMMAND` | A command that takes `stop`, `start`, `cut` or `heal` and a host's name |
//! | `E2E_KEEP` | If set, a failed test leaves its namespace in place |

mod fleet;
mod healing;
mod hosts;
mod main_scenario;
mod refusals;
mod rolling;
mod scaling;
mod security;
mod support;
