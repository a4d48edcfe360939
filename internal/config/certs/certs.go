// Package certs makes and loads what replicas need for mutual TLS: an authority of their own,
// and a certificate from it for each replica.
package certs

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"example.com/tommy/internal/config/keys"
)

const (
	authorityFile = "ca.pem"
	// issuerFile also has the authority's private key. No replica needs it.
	issuerFile = "ca-private.pem"
	years      = 20
)

// Name is the name in a replica's certificate.
func Name(replica int) string { return fmt.Sprint("replica-", replica) }

func replicaPath(dir string, replica int) string { return filepath.Join(dir, Name(replica)+".pem") }

// Issue writes a certificate and key for each replica, and first the authority if dir has none.
// It overwrites nothing, and returns the files that it made.
func Issue(dir string, replicas []int) (paths []string, err error) {
	for _, replica := range replicas {
		if _, err := os.Lstat(replicaPath(dir, replica)); err == nil {
			return nil, fmt.Errorf("%s exists, and a key is never overwritten; leave that replica out, or move the file away first", replicaPath(dir, replica))
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	issuerPath, authorityPath := filepath.Join(dir, issuerFile), filepath.Join(dir, authorityFile)
	if _, err := os.Lstat(authorityPath); errors.Is(err, fs.ErrNotExist) {
		template := &x509.Certificate{Subject: pkix.Name{CommonName: "tommy replicas"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
		certificate, key, err := sign(template, nil)
		if err = errors.Join(err, create(issuerPath, append(certificate, key...), 0o600), create(authorityPath, certificate, 0o644)); err != nil {
			return nil, err
		}
		paths = append(paths, authorityPath, issuerPath)
	}
	issuer, err := tls.LoadX509KeyPair(issuerPath, issuerPath)
	if err != nil {
		return paths, fmt.Errorf("%w; a new replica's certificate must be made where the authority's private key is kept", err)
	}
	for _, replica := range replicas {
		certificate, key, err := sign(&x509.Certificate{
			Subject: pkix.Name{CommonName: Name(replica)}, DNSNames: []string{Name(replica)}, KeyUsage: x509.KeyUsageDigitalSignature,
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		}, &issuer)
		if err == nil {
			err = create(replicaPath(dir, replica), append(certificate, key...), 0o600)
		}
		if err != nil {
			return paths, err
		}
		paths = append(paths, replicaPath(dir, replica))
	}
	return paths, nil
}

// sign makes a key and its certificate, both as PEM. With no issuer it signs itself.
func sign(template *x509.Certificate, issuer *tls.Certificate) (certificate, key []byte, err error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: private}
	}
	// Replicas' clocks need not agree.
	template.NotBefore, template.NotAfter = time.Now().AddDate(-1, 0, 0), time.Now().AddDate(years, 0, 0)
	certificate, signErr := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, public, issuer.PrivateKey)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), errors.Join(signErr, keyErr)
}

func create(path string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, keys.Adopt(path), file.Sync(), file.Close())
}

// Load returns the TLS settings with which a replica both accepts and dials.
func Load(dir string, replica int) (*tls.Config, error) {
	own, err := tls.LoadX509KeyPair(replicaPath(dir, replica), replicaPath(dir, replica))
	authority, authorityErr := os.ReadFile(filepath.Join(dir, authorityFile))
	if err = errors.Join(err, authorityErr); err != nil {
		return nil, fmt.Errorf("%w; copy %s and %s.pem here from where 'tommy keygen --replicas' made them", err, authorityFile, Name(replica))
	}
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(authority)
	if _, err := own.Leaf.Verify(x509.VerifyOptions{Roots: pool, DNSName: Name(replica)}); err != nil {
		return nil, fmt.Errorf("%s: %w; use the %s that was made with it", replicaPath(dir, replica), err, authorityFile)
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert, DynamicRecordSizingDisabled: true,
	}, nil
}
