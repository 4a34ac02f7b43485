//! libFuzzer's entry points to the checks in `tests/parsers`.

/// The whole of a target. It puts the parser's samples in its corpus before that is read.
#[macro_export]
macro_rules! target {
    ($parser:ident) => {
        use slotwise_parser_checks::$parser as PARSER;

        const CORPUS: &str =
            concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/", env!("CARGO_BIN_NAME"));

        libfuzzer_sys::fuzz_target!(init: PARSER.write_samples(CORPUS.as_ref()), |input: &[u8]| {
            (PARSER.check)(input);
        });
    };
}
