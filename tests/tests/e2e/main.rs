//! The operator on a real Kubernetes, installed through Helm. The tests run one at a time.
//! "Test the operator" in docs/operating.md says what they need.

mod backups;
mod external;
mod fleet;
mod healing;
mod hosts;
mod main_scenario;
mod manifests;
mod memory;
mod refusals;
mod rolling;
mod scaling;
mod security;
mod support;
mod upgrade;
