//! The simulated host: the real engine on seeded, faulty devices.
