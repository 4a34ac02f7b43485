//! The contents of the certificate files. Contents are compared, not times, because Kubernetes
//! replaces a Secret's files by turning a symbolic link.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use slotwise_config::Config;
use slotwise_runtime::fs;

use super::TlsError;

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(PartialEq)]
pub(super) struct Files {
    pub server: CertifiedIdentity,
    pub client: Option<CertifiedIdentity>,
    authorities: Vec<Pem>,
}

#[derive(PartialEq)]
pub(super) struct CertifiedIdentity {
    chain: Pem,
    key: Pem,
}

#[derive(PartialEq)]
struct Pem {
    option: &'static str,
    text: Vec<u8>,
}

impl Files {
    pub fn read(config: &Config) -> Result<Self, TlsError> {
        let required = |option, path: &Option<PathBuf>| match path {
            Some(path) => Pem::read(option, &config.in_dir(path)),
            None => Err(TlsError::new(option, "TLS needs this option")),
        };
        let server = CertifiedIdentity {
            chain: required("tls-cert-file", &config.tls_cert_file)?,
            key: required("tls-key-file", &config.tls_key_file)?,
        };
        let client = match (&config.tls_client_cert_file, &config.tls_client_key_file) {
            (None, None) => None,
            (chain, key) => Some(CertifiedIdentity {
                chain: required("tls-client-cert-file", chain)?,
                key: required("tls-client-key-file", key)?,
            }),
        };
        let mut authorities = Vec::new();
        if config.tls_ca_cert_file.is_some() {
            authorities.push(required("tls-ca-cert-file", &config.tls_ca_cert_file)?);
        }
        if let Some(folder) = &config.tls_ca_cert_dir {
            const OPTION: &str = "tls-ca-cert-dir";
            let paths = files_in(&config.in_dir(folder)).map_err(|e| TlsError::new(OPTION, e))?;
            for path in paths {
                authorities.push(Pem::read(OPTION, &path)?);
            }
        }
        Ok(Self { server, client, authorities })
    }

    pub fn roots(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        for pem in &self.authorities {
            for certificate in pem.certificates()? {
                roots.add(certificate).map_err(|error| TlsError::new(pem.option, error))?;
            }
        }
        Ok(roots)
    }
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::list(folder)?;
    paths.retain(|path| fs::is_file(path));
    paths.sort();
    Ok(paths)
}

impl CertifiedIdentity {
    /// Hands the chain and the key to `install`, whose error means that they do not fit.
    pub fn install<T>(
        &self,
        install: impl FnOnce(
            Vec<CertificateDer<'static>>,
            PrivateKeyDer<'static>,
        ) -> Result<T, rustls::Error>,
    ) -> Result<T, TlsError> {
        let chain = self.chain.certificates()?;
        if chain.is_empty() {
            return Err(TlsError::new(self.chain.option, "holds no certificate in PEM"));
        }
        // The parser's own error may quote the file.
        let key = PrivateKeyDer::from_pem_slice(&self.key.text).map_err(|_| {
            TlsError::new(self.key.option, "holds no unencrypted private key in PEM")
        })?;
        install(chain, key).map_err(|error| {
            TlsError::new(self.chain.option, format!("unusable with {}: {error}", self.key.option))
        })
    }
}

impl Pem {
    fn read(option: &'static str, path: &Path) -> Result<Self, TlsError> {
        let failure = |problem| TlsError::new(option, format!("{}: {problem}", path.display()));
        let mut text = Vec::new();
        match fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut text))
        {
            Ok(length) if (length as u64) < MAX_FILE_BYTES => Ok(Self { option, text }),
            Ok(_) => Err(failure(io::ErrorKind::FileTooLarge.into())),
            Err(error) => Err(failure(error)),
        }
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        CertificateDer::pem_slice_iter(&self.text)
            .collect::<Result<_, _>>()
            .map_err(|_| TlsError::new(self.option, "is not valid PEM"))
    }
}
