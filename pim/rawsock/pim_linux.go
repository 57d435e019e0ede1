package rawsock

import "github.com/pimsm/pimsm/internal/inet"

type pimSockets struct {
	*sender
	*receiver
	*groups
	*pathMTU
}

func openPIM(c Config) (pimConn, error) {
	s, err := newSender(c, inet.ProtoPIM, false)
	if err != nil {
		return nil, err
	}
	r, err := newReceiver(c)
	if err != nil {
		s.ip.Close()
		return nil, err
	}
	mtu, err := newPathMTU(c)
	if err != nil {
		_ = sockets{s.ip, r}.close()
		return nil, err
	}
	return &pimSockets{s, r, newGroups(c.Family.AllPIMRouters()), mtu}, nil
}

func (s *pimSockets) close() error {
	return append(sockets{s.ip, s.receiver, s.groups}, s.open...).close()
}
