package config

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSoupSettings(t *testing.T) {
	const guarded = `soup = {listen = "192.0.2.1:7405", credentials = "users"}`
	for _, c := range []struct{ file, users, problem string }{
		{`feed.destinations = []`, "", "set soup.listen"},
		{`soup.listen = "0.0.0.0:7405"`, "", "set soup.allow, soup.credentials or both"},
		{`soup.listen = "127.0.0.1:7403"`, "", "a port of its own"},
		{guarded, "# nobody\n", "names nobody"},
		{guarded, "\nhunter2\n", "users:2: write each line as username:password"},
		{guarded, "ann:hunter2hunter2", "users:1: SoupBinTCP takes"},
		{guarded, "ann:hunter2\nANN:hunter2", "users:2: its username is on an earlier line"},
		{guarded + "\nfeed.destinations = []", "\ufeff# desk\r\nAnn:hunter2\r\n\r\nbob:a:b", ""},
	} {
		dir := t.TempDir()
		for name, text := range map[string]string{"tommy.toml": c.file, "users": c.users} {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		var passwords map[string]string
		settings, err := Load(filepath.Join(dir, "tommy.toml"))
		if err == nil {
			passwords, err = settings.SoupPasswords()
		}
		if c.problem == "" && !maps.Equal(passwords, map[string]string{"ann": "hunter2", "bob": "a:b"}) ||
			!strings.Contains(fmt.Sprint(err), c.problem) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%s with %q gives %v, %v; want %q", c.file, c.users, passwords, err, c.problem)
		}
	}
}
