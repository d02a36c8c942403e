//! Between SPDK's JSON and text, and serde's.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr;

use serde_json::Value;

use crate::sys;

/// `text` for C, which cannot hold a NUL.
pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\u{fffd}")).unwrap_or_default()
}

/// # Safety
/// `text` is null or a C string.
pub unsafe fn from_c(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }
        .to_string_lossy()
        .into_owned()
}

/// The one value that `write` gives to a writer of SPDK's.
pub fn capture(write: impl FnOnce(*mut sys::spdk_json_write_ctx)) -> serde_json::Result<Value> {
    extern "C" fn append(text: *mut c_void, data: *const c_void, len: usize) -> c_int {
        // SAFETY: `text` is the vector below, and SPDK passes `len` bytes of its buffer.
        unsafe {
            let data = std::slice::from_raw_parts(data.cast(), len);
            (*text.cast::<Vec<u8>>()).extend_from_slice(data);
        }
        0
    }
    let mut text = Vec::<u8>::new();
    // SAFETY: `text` outlives the writer, which ends below.
    let writer = unsafe { sys::spdk_json_write_begin(Some(append), (&raw mut text).cast(), 0) };
    if !writer.is_null() {
        write(writer);
        // SAFETY: it was begun above.
        unsafe { sys::spdk_json_write_end(writer) };
    }
    serde_json::from_slice(&text)
}

/// # Safety
/// `value` is null, or the first of the tokens of a whole value.
pub unsafe fn read(value: *const sys::spdk_json_val) -> serde_json::Result<Value> {
    if value.is_null() {
        return Ok(Value::Null);
    }
    capture(|writer| {
        // SAFETY: the caller's promise.
        unsafe { sys::spdk_json_write_val(writer, value) };
    })
}

/// # Safety
/// `writer` is open and expects a value.
pub unsafe fn write(writer: *mut sys::spdk_json_write_ctx, value: &Value) {
    let text = value.to_string();
    // SAFETY: the caller's promise; SPDK copies the text.
    unsafe { sys::spdk_json_write_val_raw(writer, text.as_ptr().cast(), text.len()) };
}

/// Parses `text` as SPDK parses its configuration, in which comments are allowed.
pub fn parse_with_comments(text: &[u8]) -> serde_json::Result<Value> {
    let mut copy = text.to_vec();
    let mut parse = |tokens: *mut sys::spdk_json_val, count, flags| {
        let flags = flags | sys::SPDK_JSON_PARSE_FLAG_ALLOW_COMMENTS;
        let (start, end) = (copy.as_mut_ptr().cast(), ptr::null_mut());
        // SAFETY: there is room for `count` tokens, and the text is `copy.len()` bytes.
        unsafe { sys::spdk_json_parse(start, copy.len(), tokens, count, end, flags) }
    };
    let Ok(count @ 1..) = usize::try_from(parse(ptr::null_mut(), 0, 0)) else {
        // SPDK does not say where the mistake is.
        return serde_json::from_slice(text);
    };
    let mut tokens = vec![sys::spdk_json_val::default(); count];
    parse(
        tokens.as_mut_ptr(),
        count,
        sys::SPDK_JSON_PARSE_FLAG_DECODE_IN_PLACE,
    );
    // SAFETY: the tokens are those of one value, and point into `copy`.
    unsafe { read(tokens.as_ptr()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_escapes_are_read() {
        let text = br#"{ /* one */ "a": ["x\"\u00e9", 1.5, null] // two
        }"#;
        let expected = serde_json::json!({"a": ["x\"é", 1.5, null]});
        assert_eq!(parse_with_comments(text).unwrap(), expected);
    }

    #[test]
    fn a_mistake_is_located() {
        assert_eq!(
            parse_with_comments(b"{\n\"a\": 1,,\n}").unwrap_err().line(),
            2
        );
        assert!(parse_with_comments(b"").is_err());
    }
}
