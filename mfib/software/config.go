package software

import (
	"errors"
	"fmt"
	"time"

	"github.com/pimsm/pimsm/wire"
)

// Config sets up a [Forwarder]. Family and Ports are required.
type Config struct {
	Family wire.Family
	Ports  Ports
	// Now is the router's clock. Nil means [time.Now].
	Now func() time.Time
	// Wake, if not nil, is called when [Forwarder.Deadline] may have come closer.
	// It is for hosts that do not use Serve. It runs with the forwarder's lock
	// held, and perhaps the router's, so it must only schedule a call of Drain.
	Wake func()
	// PathSkew is the largest difference in delay between a flow's old and new
	// path that a hand-over hides, from 1 ms to 1 min. Zero means 500 ms. The
	// package comment says how long it holds back an Arrived report.
	PathSkew time.Duration
	Limits   Limits
}

// Ports puts packets on links. It grows by optional interfaces alone.
type Ports interface {
	// Send transmits IP packets on an interface, in order, and returns how many
	// of them left. The forwarder counts the others as [DropSendFailed], and tries
	// none again. To log the cause is up to Send.
	//
	// It is called with the forwarder's lock held, from Receive, Write and Inject.
	// It must not block, call the forwarder or the router, change the packets, or
	// keep them.
	Send(ifIndex int, packets [][]byte) (sent int)
}

// Limits bound what the network can make a forwarder keep. Zero means the
// default.
type Limits struct {
	// Entries is the most forwarding entries: 4,194,304.
	Entries int

	// UnresolvedFlows is the most flows that wait for an entry: 65,536.
	UnresolvedFlows int
	// HeldPerFlow is the most packets kept for each of them: 256.
	HeldPerFlow int
	// HeldBytes is the most memory for all those packets: 32 MiB.
	HeldBytes int
	// HoldTime is how long a flow waits before its packets are dropped: 2 s.
	HoldTime time.Duration

	// RegisterBytes is the most memory for packets in Register reports that the
	// router has yet to take: 8 MiB.
	RegisterBytes int

	// HandOverPackets is the most packets remembered for all flows that are
	// changing paths, at some 60 bytes each: 524,288.
	HandOverPackets int
}

func (l Limits) withDefaults() (Limits, error) {
	err := errors.Join(
		orDefault("Entries", &l.Entries, 1<<22),
		orDefault("UnresolvedFlows", &l.UnresolvedFlows, 1<<16),
		orDefault("HeldPerFlow", &l.HeldPerFlow, 256),
		orDefault("HeldBytes", &l.HeldBytes, 32<<20),
		orDefault("HoldTime", &l.HoldTime, 2*time.Second),
		orDefault("RegisterBytes", &l.RegisterBytes, 8<<20),
		orDefault("HandOverPackets", &l.HandOverPackets, 1<<19),
	)
	return l, err
}

func orDefault[T int | time.Duration](name string, v *T, def T) error {
	if *v < 0 {
		return fmt.Errorf("software: Limits.%s is negative", name)
	}
	if *v == 0 {
		*v = def
	}
	return nil
}
