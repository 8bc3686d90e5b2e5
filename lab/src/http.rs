//! Just enough HTTP to ask a server on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;

/// What a server said.
#[derive(Debug)]
pub struct Response {
    /// Such as 200.
    pub status: u16,
    /// In lower case.
    pub headers: String,
    /// As text.
    pub body: String,
}

/// `headers` are whole lines. Unless they have a host, it is the address.
pub fn get(address: &str, target: &str, headers: &str) -> Response {
    let (mut stream, mut text) = (TcpStream::connect(address).unwrap(), Vec::new());
    let host = if headers.contains("Host:") {
        String::new()
    } else {
        format!("Host: {address}\r\n")
    };
    // A server may refuse a request before it has all of it.
    let _ = stream.write_all(format!("GET {target} HTTP/1.0\r\n{host}{headers}\r\n").as_bytes());
    let _ = stream.read_to_end(&mut text);
    let text = String::from_utf8_lossy(&text);
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Response {
        status: head[9..12].parse().unwrap(),
        headers: head.to_lowercase(),
        body: body.to_owned(),
    }
}
