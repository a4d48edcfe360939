package wire

// Source says where a client's window comes from. The sequencer's config chooses it.
type Source uint8

// The sources.
const (
	SourceLibrary  Source = 0 // the client answers probes
	SourcePTP4L    Source = 1 // a stock ptp4l on its host answers them
	SourceReported Source = 2 // it reports its time daemon's corrections
)

// SourceNames gives each Source's name in the config.
var SourceNames = []string{"library", "ptp4l", "reported"}

// MaxCorrections is the most corrections in a Report.
const MaxCorrections = 64

const (
	reportSize = 17
	// maxCorrection, over eleven days, keeps every window inside what the core takes.
	maxCorrection = 1e15
	maxBias       = 2e18
)

// Report ties a client's timestamps to the clock that its time daemon keeps.
type Report struct {
	Serial      uint64 // rises with each Report of a login
	Bias        int64  // the daemon's clock minus the clock of the events' timestamps
	Count       uint8  // 0 leaves the window as it was
	Corrections [MaxCorrections]int64
}

// AppendReport writes a Report.
func AppendReport(dst []byte, client uint16, token uint64, report *Report) []byte {
	dst = be.AppendUint64(appendHeader(dst, TypeReport, client, token), report.Serial)
	dst = append(be.AppendUint64(dst, uint64(report.Bias)), report.Count)
	for _, correction := range report.Corrections[:report.Count] {
		dst = be.AppendUint64(dst, uint64(correction))
	}
	return dst
}

// ParseReport reads a Report into report.
func ParseReport(body []byte, report *Report) bool {
	if len(body) < reportSize {
		return false
	}
	report.Serial, report.Bias, report.Count = be.Uint64(body), int64(be.Uint64(body[8:])), body[16]
	if report.Count > MaxCorrections || len(body) < reportSize+8*int(report.Count) {
		return false
	}
	for i := range int(report.Count) {
		correction := int64(be.Uint64(body[reportSize+8*i:]))
		if correction < -maxCorrection || correction > maxCorrection {
			return false
		}
		report.Corrections[i] = correction
	}
	return report.Bias >= -maxBias && report.Bias <= maxBias
}
