//! The manual's Rust blocks, as doctests.

#[doc = include_str!("../../README.md")]
mod readme {}

#[doc = include_str!("../../docs/ci.md")]
mod ci {}

#[doc = include_str!("../../docs/embedding.md")]
mod embedding {}

#[doc = include_str!("../../docs/links.md")]
mod links {}

#[doc = include_str!("../../docs/memif.md")]
mod memif {}

#[doc = include_str!("../../docs/testing.md")]
mod testing {}
