//! TLS as OVS uses it: each side shows a certificate of one authority, and no name is checked.

use std::io;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    StreamOwned,
};

use crate::transport::SouthboundAccess;

#[derive(Debug)]
struct SignedBy(RootCertStore, WebPkiSupportedAlgorithms);

impl ServerCertVerifier for SignedBy {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.0,
            intermediates,
            now,
            self.1.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.1)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.supported_schemes()
    }
}

fn read<T>(
    path: Option<&PathBuf>,
    parse: impl Fn(&Path) -> Result<T, rustls::pki_types::pem::Error>,
) -> io::Result<T> {
    let path = path.ok_or_else(|| {
        io::Error::other("ssl: needs the switch's key and certificates; see ovs-vsctl set-ssl")
    })?;
    parse(path).map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

pub(super) fn secure(
    stream: TcpStream,
    access: &SouthboundAccess,
) -> io::Result<StreamOwned<ClientConnection, TcpStream>> {
    let certificates =
        |path: &Path| CertificateDer::pem_file_iter(path)?.collect::<Result<Vec<_>, _>>();
    #[expect(deprecated, reason = "its successor needs CMake, and minutes to build")]
    let (provider, mut authorities) = (Arc::new(ring::default_provider()), RootCertStore::empty());
    authorities.add_parsable_certificates(read(access.ca_cert.as_ref(), certificates)?);
    let key = read(access.private_key.as_ref(), |path| {
        PrivateKeyDer::from_pem_file(path)
    })?;
    let key = provider
        .key_provider
        .load_private_key(key)
        .map_err(io::Error::other)?;
    let own = CertifiedKey::new(read(access.certificate.as_ref(), certificates)?, key);
    let verifier = SignedBy(authorities, provider.signature_verification_algorithms);
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)));
    let connection = ClientConnection::new(Arc::new(config), stream.peer_addr()?.ip().into());
    Ok(StreamOwned::new(
        connection.map_err(io::Error::other)?,
        stream,
    ))
}
