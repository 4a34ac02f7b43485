//! Seeded random data commands on a few keys of every type.

mod arguments;
mod templates;

use fastrand::Rng;

use self::arguments::Arguments;

/// Arguments that are wrong in most places. None is a time short enough to pass during a test.
const JUNK: &[&str] = &[
    "",
    "junk",
    "-1",
    "nan",
    "1e400",
    "1 ",
    "(",
    "99999999999999999999",
    "-9223372036854775808",
    "COUNT",
    "LIMIT",
    "WITHSCORES",
];
/// As timeouts, these would block for long.
const NUMERIC_JUNK: &[&str] = &["0", "1.5", "inf", "9223372036854775807"];

/// An endless iterator of commands. No command blocks for more than a moment, and an expiry time is
/// either already past or too far off to pass during a test.
pub struct RandomCommands {
    rng: Rng,
    arguments: Arguments,
    templates: Vec<&'static str>,
    malformed_percent: u32,
}

impl RandomCommands {
    /// Apart from `SPOP`, the commands leave any two correct servers with the same data.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let arguments = Arguments::new(rng.fork());
        Self { rng, arguments, templates: templates::FAMILIES.concat(), malformed_percent: 0 }
    }

    /// Drops, adds or replaces an argument in this share of the commands.
    pub fn malformed_percent(mut self, percent: u32) -> Self {
        self.malformed_percent = percent;
        self
    }

    /// Adds commands whose effects depend on the server's clock.
    pub fn with_unrepeatable(mut self) -> Self {
        self.templates.extend(templates::UNREPEATABLE);
        self
    }

    fn expand(&mut self, mut words: &[&str], command: &mut Vec<Vec<u8>>) {
        while let Some((&word, rest)) = words.split_first() {
            let times = match word {
                "(" => 1,
                "[" => self.rng.usize(0..=1),
                "{" => self.rng.usize(1..=4),
                "{{" => self.rng.usize(20..=200),
                _ => {
                    self.arguments.push(word, command);
                    words = rest;
                    continue;
                }
            };
            let (choices, after) = split_group(rest);
            for _ in 0..times {
                let choice = choices[self.rng.usize(..choices.len())];
                self.expand(choice, command);
            }
            words = after;
        }
    }

    fn damage(&mut self, command: &mut Vec<Vec<u8>>, may_block: bool) {
        let junk = if may_block || self.rng.usize(..4) > 0 { JUNK } else { NUMERIC_JUNK };
        let junk = junk[self.rng.usize(..junk.len())].as_bytes().to_vec();
        let position = self.rng.usize(1..=command.len());
        match self.rng.usize(..5) {
            _ if position == command.len() => command.push(junk),
            0 => command.truncate(position),
            1 => drop(command.remove(position)),
            2 => command.insert(position, junk),
            _ => command[position] = junk,
        }
    }
}

impl Iterator for RandomCommands {
    type Item = Vec<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let template = self.templates[self.rng.usize(..self.templates.len())];
        let mut command = Vec::new();
        self.expand(&template.split_whitespace().collect::<Vec<_>>(), &mut command);
        if self.rng.u32(..100) < self.malformed_percent {
            self.damage(&mut command, template.contains("0.001") || template.contains("BLOCK"));
        }
        Some(command)
    }
}

/// The choices of the group that `words` is inside, and the words after its closing bracket.
fn split_group<'a, 'w>(words: &'a [&'w str]) -> (Vec<&'a [&'w str]>, &'a [&'w str]) {
    let (mut choices, mut start, mut depth) = (Vec::new(), 0, 0);
    for (index, &word) in words.iter().enumerate() {
        match word {
            "(" | "[" | "{" | "{{" => depth += 1,
            ")" | "]" | "}" | "}}" if depth > 0 => depth -= 1,
            ")" | "]" | "}" | "}}" | "|" if depth == 0 => {
                choices.push(&words[start..index]);
                start = index + 1;
                if word != "|" {
                    return (choices, &words[start..]);
                }
            }
            _ => {}
        }
    }
    panic!("a template has an unclosed bracket: {words:?}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_always_gives_the_same_commands() {
        let commands = |seed| RandomCommands::new(seed).malformed_percent(20).take(2000);
        assert!(commands(1).eq(commands(1)));
        assert!(commands(1).ne(commands(2)));
    }
}
