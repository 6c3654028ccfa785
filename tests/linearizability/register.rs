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
    /// An eviction that was reported, or a value's end by `set_ttl`.
    Lose(Id),
    /// An expiry that was reported.
    Expire(Id),
    /// `set_ttl` finds a value, and makes it live for ever.
    Persist,
    /// A caller finds the key absent, and starts the load that will give this value.
    BeginLoad(Id),
    /// The value is stored, unless its load was overruled.
    EndLoad(Id),
    /// A caller who was ready to load finds this value, or joins its load.
    Share(Id),
    /// A loading cache starts the load that will give this value, whether or not the key has one.
    BeginReload(Id),
    /// As `EndLoad`, with what the value displaced.
    EndReload(Id, Found),
    /// A guard gets the key, and sees this value.
    Lock(Id, Option<Id>),
    /// The guard's `commit` makes a write.
    Commit(Id, Found, Option<Id>),
    /// The guard ends without a write. `commit` says whether it had been overruled, and a drop does not.
    Unlock(Id, Option<bool>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Register {
    value: Option<Id>,
    is_immortal: bool,
    /// The load or guard that has not been overruled.
    loading: Option<Id>,
    /// Whether that is the reload of a value, and so can be given up once the value has gone.
    is_reload: bool,
    guard: Option<Id>,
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
        let holding = |value| Self { value, guard: self.guard, ..Self::default() };
        let emptied = Self { value: None, is_immortal: false, ..self };
        let busy = |id, is_reload| Self { loading: Some(id), is_reload, ..self };
        let is_guarded = self.guard.is_some() && self.guard == self.loading;
        let is_free = self.loading.is_none() || (self.is_reload && self.value.is_none());
        match step {
            Step::Read(value) => (self.value == value).then_some(self),
            Step::Contains => self.value.is_some().then_some(self),
            Step::Share(id) => [self.value, self.loading].contains(&Some(id)).then_some(self),
            Step::Write(found, value) => found.allows(self.value).then_some(holding(value)),
            Step::Lose(id) => (self.value == Some(id)).then_some(emptied),
            Step::Expire(id) => (self.value == Some(id) && !self.is_immortal).then_some(emptied),
            Step::Persist => self.value.is_some().then_some(Self { is_immortal: true, ..self }),
            Step::BeginLoad(id) => (self.value.is_none() && !is_guarded).then_some(busy(id, false)),
            Step::EndLoad(id) if self.loading == Some(id) => Some(holding(Some(id))),
            Step::EndLoad(_) => Some(self),
            Step::BeginReload(id) => is_free.then_some(busy(id, self.value.is_some())),
            Step::EndReload(id, found) if self.loading == Some(id) => {
                found.allows(self.value).then_some(holding(Some(id)))
            }
            Step::EndReload(_, found) => found.allows(None).then_some(self),
            Step::Lock(id, seen) => (is_free && self.guard.is_none() && self.value == seen)
                .then_some(Self { guard: Some(id), ..busy(id, false) }),
            Step::Commit(id, found, value) => (self.loading == Some(id)
                && found.allows(self.value))
            .then_some(Self { guard: None, ..holding(value) }),
            Step::Unlock(id, was_overruled) => {
                let loading = self.loading.filter(|&loading| loading != id);
                (self.guard == Some(id) && was_overruled != Some(is_guarded)).then_some(Self {
                    guard: None,
                    loading,
                    ..self
                })
            }
        }
    }
}
