use super::process::eventually;
use super::redis::Redis;

/// A primary named `main`, its replica, and three Sentinels.
pub struct Sentinels {
    pub servers: [Redis; 2],
    pub sentinels: [Redis; 3],
}

impl Sentinels {
    pub fn start() -> Self {
        Self::start_with("", "")
    }

    /// With more lines of configuration for the servers, and for the Sentinels.
    pub fn start_with(servers: &str, sentinels: &str) -> Self {
        let servers =
            [(); 2].map(|()| Redis::start_with(&format!("repl-diskless-sync-delay 0\n{servers}")));
        servers[1].follow(&servers[0]);
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 3000\n\
             sentinel failover-timeout main 4000\n{sentinels}",
            servers[0].public_port()
        );
        let sentinels = [(); 3].map(|()| Redis::start_with(&config));
        let fleet = Self { servers, sentinels };
        eventually("the Sentinels know everyone", || {
            fleet.sentinels.iter().all(|sentinel| sentinel.reports("slaves=1,sentinels=3"))
        });
        fleet
    }

    pub fn urls(&self) -> Vec<String> {
        self.sentinels.iter().map(Redis::url).collect()
    }

    /// The index of the server that all running Sentinels name, once they agree.
    pub fn primary_index(&self) -> usize {
        let mut index = None;
        eventually("the Sentinels agree", || {
            index = (0..2).find(|&index| self.all_name(index));
            index.is_some()
        });
        index.unwrap()
    }

    pub fn primary(&self) -> &Redis {
        &self.servers[self.primary_index()]
    }

    pub fn replica(&self) -> &Redis {
        &self.servers[1 - self.primary_index()]
    }

    /// A planned failover. The old primary goes on as one until a Sentinel corrects it.
    pub fn fail_over(&self) {
        let next = 1 - self.primary_index();
        let sentinel = self.sentinels.iter().find(|sentinel| sentinel.is_running()).unwrap();
        eventually("the failover begins", || {
            sentinel.try_query::<()>("SENTINEL FAILOVER main").is_ok()
        });
        eventually("the failover is known", || self.all_name(next));
    }

    /// Kills the primary, and waits until the Sentinels have replaced it. Returns its index.
    pub fn kill_primary(&mut self) -> usize {
        let old = self.primary_index();
        self.servers[old].kill();
        eventually("the replica takes over", || self.all_name(1 - old));
        old
    }

    fn all_name(&self, index: usize) -> bool {
        let running = self.sentinels.iter().filter(|sentinel| sentinel.is_running());
        let mut answers =
            running.map(|sentinel| sentinel.query("SENTINEL GET-MASTER-ADDR-BY-NAME main"));
        answers.all(|(_, port): (String, u16)| port == self.servers[index].public_port())
    }
}
