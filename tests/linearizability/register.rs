//! What one key may do, a step at a time.

/// Names a value. No two writes or loads use the same one.
pub type Id = u64;

/// What a write learnt of the value before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Exactly(Option<Id>),
    SomeValue,
    Unknown,
}

/// Something that must take effect at a single moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Read(Option<Id>),
    /// A read that learns only that there is a value.
    Contains,
    /// An insert, removal, compute or clear. It overrules the load that is under way.
    Write(Found, Option<Id>),
    /// An eviction or expiry that was reported.
    Lose(Id),
    /// A caller finds the key absent, and starts the load that will give this value.
    BeginLoad(Id),
    /// The value is stored, unless its load was overruled.
    EndLoad(Id),
    /// A caller who was ready to load finds this value, or joins its load.
    Share(Id),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Register {
    value: Option<Id>,
    /// The load that has not been overruled.
    loading: Option<Id>,
}

impl Found {
    pub fn allows(self, value: Option<Id>) -> bool {
        match self {
            Self::Exactly(found) => found == value,
            Self::SomeValue => value.is_some(),
            Self::Unknown => true,
        }
    }
}

impl Step {
    pub fn only_looks(self) -> bool {
        matches!(self, Self::Read(_) | Self::Contains | Self::Share(_))
    }
}

impl Register {
    /// The register after `step`, if that can happen now.
    pub fn after(self, step: Step) -> Option<Self> {
        let holding = |value| Self { value, loading: None };
        match step {
            Step::Read(value) => (self.value == value).then_some(self),
            Step::Contains => self.value.is_some().then_some(self),
            Step::Share(id) => [self.value, self.loading].contains(&Some(id)).then_some(self),
            Step::Write(found, value) => found.allows(self.value).then_some(holding(value)),
            Step::Lose(id) => (self.value == Some(id)).then_some(Self { value: None, ..self }),
            Step::BeginLoad(id) => {
                self.value.is_none().then_some(Self { loading: Some(id), ..self })
            }
            Step::EndLoad(id) if self.loading == Some(id) => Some(holding(Some(id))),
            Step::EndLoad(_) => Some(self),
        }
    }
}
