//! The events of alerts, as messages.

use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::message::PublishMessage;

use super::reader::Wanted;
use super::{Nats, StreamKind};
use crate::store::alerts::{AlertName, AlertStore};
use crate::store::{RetentionArgs, StoreError};

const KIND: StreamKind = StreamKind::Alerts;

impl Nats {
    fn each_alert<T>(
        &self,
        headers_only: bool,
        read: impl Fn(&Message, u64) -> Option<T>,
    ) -> Result<Vec<T>, StoreError> {
        let Some(stream) = self.stream_with_messages(KIND)? else {
            return Ok(Vec::new());
        };
        let subjects = &format!("{}.*", KIND.prefix());
        let wanted = Wanted {
            subjects,
            from: DeliverPolicy::All,
            headers_only,
        };
        self.messages(&stream, wanted, &read)
            .map_err(StoreError::Server)
    }
}

impl AlertStore for Nats {
    fn alert_names(&self) -> Result<Vec<AlertName>, StoreError> {
        let mut names = self.each_alert(true, |message, _| {
            AlertName::parse(message.subject.rsplit('.').next()?)
        })?;
        names.sort_unstable();
        Ok(names)
    }

    fn alerts(&self) -> Result<Vec<String>, StoreError> {
        self.each_alert(false, |message, _| {
            String::from_utf8(message.payload.to_vec()).ok()
        })
    }

    fn put_alert(&self, name: AlertName, event: &str) -> Result<(), StoreError> {
        let message = PublishMessage::build().payload(event.to_owned().into());
        let prepared = self.prepare(KIND, RetentionArgs::default());
        let published =
            prepared.and_then(|()| self.publish(format!("{}.{name}", KIND.prefix()), message));
        published.map(drop).map_err(StoreError::Server)
    }
}
