//! A concurrent ARC cache.
