# make screenshot   make the README's picture of `varvefs web` again

TEST_PACKAGES += chromium chromium-driver fonts-dejavu-core iproute2

.PHONY: screenshot
screenshot: $(PROGRAM)
	@packaging/need-packages fuse3 python3 chromium libfaketime fonts-inter
	packaging/screenshot $(PROGRAM) docs/web.png
