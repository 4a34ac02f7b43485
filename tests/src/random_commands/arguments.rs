//! Random arguments, drawn from small pools so that commands meet each other's data.

use fastrand::Rng;

const KEY_KINDS: [&str; 10] =
    ["string", "list", "hash", "set", "zset", "lex", "geo", "hll", "stream", "scratch"];
/// The first second of the year 2100.
const FAR_FUTURE: u64 = 4_102_444_800;

pub struct Arguments {
    rng: Rng,
    /// Stream ids cluster just below this, so that most of them exist.
    stream_ms: u64,
}

impl Arguments {
    pub fn new(rng: Rng) -> Self {
        Self { rng, stream_ms: 1 }
    }

    /// Adds what `word` stands for: itself, unless it is `<kind>`.
    pub fn push(&mut self, word: &str, command: &mut Vec<Vec<u8>>) {
        let mut push = |text: String| command.push(text.into_bytes());
        match word.strip_prefix('<').and_then(|word| word.strip_suffix('>')) {
            None => push(word.to_owned()),
            Some("position") => {
                let spread = self.pick(&[0.01, 1.0, 30.0]);
                for centre in [13.4, 38.1] {
                    push(format!("{:.6}", centre + spread * (2.0 * self.rng.f64() - 1.0)));
                }
            }
            Some(kind) => push(self.argument(kind)),
        }
    }

    fn argument(&mut self, kind: &str) -> String {
        match kind {
            "value" => self.value(),
            "unique" => format!("u{}", self.rng.u32(..5000)),
            "integer" => self.integer().to_string(),
            "float" => (f64::from(self.rng.i32(-400..400)) / 8.0).to_string(),
            "index" if self.rng.usize(..6) == 0 => self.rng.i32(-300..300).to_string(),
            "index" => self.rng.i32(-6..8).to_string(),
            "count" => self.pick(&[0, 1, 1, 2, 3, 5, 12, 150]).to_string(),
            "ttl" => self.rng.u64(10_000_000..20_000_000).to_string(),
            "time" => self.time().to_string(),
            "ms-time" => (self.time() * 1000).to_string(),
            "pattern" => self.pick(&["*", "*1", "m?", "*[0-4]", "u1*", "*s[^e]*"]).to_owned(),
            "bit-offset" => self.rng.u32(..200).to_string(),
            "bit-type" if self.rng.bool() => self.pick(&["i64", "u63", "i8", "u1"]).to_owned(),
            "bit-type" => format!("{}{}", self.pick(&["i", "u"]), self.rng.u32(1..=64)),
            "score" => self.score(),
            "score-bound" => format!("{}{}", self.pick(&["", "("]), self.score()),
            "lex-bound" if self.rng.usize(..3) == 0 => self.pick(&["-", "+"]).to_owned(),
            "lex-bound" => format!("{}{}", self.pick(&["[", "("]), self.value()),
            "distance" => self.pick(&["0", "1.5", "100", "2000"]).to_owned(),
            "unit" => self.pick(&["m", "km", "KM", "mi", "ft"]).to_owned(),
            "next-id" => {
                self.stream_ms += self.rng.u64(..2);
                format!("{}-*", self.stream_ms)
            }
            "id" => self.stream_id(),
            "id-bound" => format!("{}{}", self.pick(&["", "("]), self.stream_id()),
            "group" => self.pick(&["g0", "g0", "g1"]).to_owned(),
            "consumer" => format!("c{}", self.rng.u32(..3)),
            _ => self.key(kind),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Now and then a key of another type.
    fn key(&mut self, kind: &str) -> String {
        assert!(kind == "key" || KEY_KINDS.contains(&kind), "no argument is of the kind {kind}");
        let kind = match kind {
            "key" => self.pick(&KEY_KINDS),
            // Lexicographic ranges need equal scores, and geo searches need scores that are
            // geohashes.
            "lex" | "geo" | "scratch" => kind,
            _ if self.rng.usize(..25) == 0 => "scratch",
            _ => kind,
        };
        format!("{kind}{}", self.pick(&[0, 0, 0, 1, 1, 2]))
    }

    fn value(&mut self) -> String {
        match self.rng.usize(..40) {
            0 => "long".repeat(self.pick(&[16, 17, 40])),
            1 => self.pick(&["007", "-0", "1.5", "\u{e9}\r\n\0"]).to_owned(),
            2..16 => self.integer().to_string(),
            _ => format!("m{}", self.rng.u32(..10)),
        }
    }

    fn integer(&mut self) -> i64 {
        match self.rng.usize(..10) {
            0 => self.pick(&[i64::MAX, i64::MIN]) >> self.pick(&[0, 0, 1, 31, 32, 48]),
            1 => self.rng.i64(-1000..1000),
            _ => self.rng.i64(-3..8),
        }
    }

    fn score(&mut self) -> String {
        match self.rng.usize(..12) {
            0 => self.pick(&["inf", "-inf", "+inf", "1e30", "-2.5e-9"]).to_owned(),
            1..4 => format!("{:.2}", self.rng.f64() * 20.0 - 5.0),
            _ => self.rng.i32(-3..12).to_string(),
        }
    }

    fn time(&mut self) -> u64 {
        if self.rng.usize(..8) == 0 { 1 } else { FAR_FUTURE + self.rng.u64(..1000) * 10 }
    }

    fn stream_id(&mut self) -> String {
        let ms = (self.stream_ms + 1).saturating_sub(self.rng.u64(..12));
        format!("{ms}{}", self.pick(&["", "-0", "-0", "-1"]))
    }
}
