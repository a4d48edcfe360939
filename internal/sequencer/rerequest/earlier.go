package rerequest

import (
	"slices"

	"example.com/tommy/internal/protocol/mold"
)

// maxEarlier is how many earlier sessions are open at once. Others are opened again when asked for.
const maxEarlier = 4

// Finished is the Archive of a session that a later one has replaced.
type Finished interface {
	Archive
	// End returns the number after the session's last message, or 0 if the session has no end on
	// record: it was abandoned, or is not kept.
	End() (uint64, error)
	Close() error
}

type earlier struct {
	session mold.Session
	Finished
}

// lookUpEarlier lets a subscriber that lags finish its session. If there is nothing to give, the
// reply names the present session.
func (r *Responder) lookUpEarlier(h mold.Header) (reply []byte, outcome int) {
	if r.config.Earlier == nil {
		return r.refusal(r.oldest()), otherSession
	}
	archive := r.openEarlier(h.Session)
	reply, count, err := archive.Read(r.reply[:mold.HeaderSize], h.First, r.config.MaxPacket-mold.HeaderSize, int(h.Count))
	if err != nil {
		return nil, archiveErrors
	}
	if count > 0 {
		h.Count = uint16(count)
		mold.AppendHeader(reply[:0], h)
		return reply, fromArchive
	}
	switch end, err := archive.End(); {
	case err != nil:
		return nil, archiveErrors
	case end != 0 && h.First >= end:
		return mold.AppendEndOfSession(r.reply[:0], h.Session, end), fromArchive
	}
	return r.refusal(r.oldest()), otherSession
}

// openEarlier keeps the sessions in the order of their last use.
func (r *Responder) openEarlier(session mold.Session) Finished {
	wanted := earlier{session: session}
	if i := slices.IndexFunc(r.earlier, func(e earlier) bool { return e.session == session }); i >= 0 {
		wanted = r.earlier[i]
		r.earlier = slices.Delete(r.earlier, i, i+1)
	} else {
		r.closeEarlier(maxEarlier - 1)
		wanted.Finished = r.config.Earlier(session)
	}
	r.earlier = append(r.earlier, wanted)
	return wanted.Finished
}

func (r *Responder) closeEarlier(keep int) {
	for len(r.earlier) > keep {
		_ = r.earlier[0].Close() // it was only read
		r.earlier = slices.Delete(r.earlier, 0, 1)
	}
}
