package fsm

// Register is the state of a DR's per-(S,G) register machine (§4.4.1).
type Register uint8

// The register states. Packets are encapsulated in RegisterJoin alone.
const (
	RegisterNoInfo Register = iota
	RegisterJoin
	RegisterJoinPending
	RegisterPrune
)

// Next follows Figure 1.
func (s Register) Next(e Event) (Register, Actions) {
	switch s {
	case RegisterNoInfo:
		if e == CouldRegisterTrue {
			return RegisterJoin, AddRegisterTunnel
		}
	case RegisterJoin:
		switch e {
		case CouldRegisterFalse:
			return RegisterNoInfo, RemoveRegisterTunnel
		case RegisterStopReceived:
			return RegisterPrune, RemoveRegisterTunnel | SetSuppressionTimer
		case RPChanged:
			return RegisterJoin, UpdateRegisterTunnel
		}
	case RegisterJoinPending:
		switch e {
		case RegisterStopTimerExpires:
			return RegisterJoin, AddRegisterTunnel
		case CouldRegisterFalse:
			return RegisterNoInfo, CancelRegisterStopTimer
		case RegisterStopReceived:
			return RegisterPrune, SetSuppressionTimer
		case RPChanged:
			return RegisterJoin, AddRegisterTunnel | CancelRegisterStopTimer
		}
	case RegisterPrune:
		switch e {
		case RegisterStopTimerExpires:
			return RegisterJoinPending, SetProbeTimer | SendNullRegister
		case CouldRegisterFalse:
			return RegisterNoInfo, CancelRegisterStopTimer
		case RPChanged:
			return RegisterJoin, AddRegisterTunnel | CancelRegisterStopTimer
		}
	}
	return s, 0
}

// String returns the RFC's name for the state.
func (s Register) String() string { return name(s, "NoInfo", "Join", "Join-Pending", "Prune") }

// MarshalText returns what String does, for JSON.
func (s Register) MarshalText() ([]byte, error) { return []byte(s.String()), nil }
