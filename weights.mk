# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The release that holds each file's starting file.
START := adfb806
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv

UNCHANGED := best balanced fast
FILES := $(UNCHANGED) paper estimator grid_free_balanced grid_free_fast texture
.PHONY: all dictionary grid_free_balanced_level $(FILES)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

start_%.safetensors:
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$*.safetensors > $@

$(UNCHANGED):
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$@.safetensors > $@.safetensors

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

paper:
	$(TRAIN) --model paper --steps 800 --batch 6 --crop 48 --learning-rate 0.0015 --validate-every 800

estimator: start_estimator.safetensors
	$(TRAIN) --model estimator --init $< --steps 12000 --batch 16 --crop 160 \
	    --learning-rate 0.0015 --decay 0

GRID_FREE = --model grid-free --part joint --init $< --candidates 2 --batch 8 --crop 96

grid_free_balanced_level: start_grid_free_balanced.safetensors
	$(TRAIN) $(GRID_FREE) --reshape balanced --steps 2628 --learning-rate 0.0005 --decay 0 \
	    --validate-every 500 --compile

grid_free_balanced: start_grid_free_balanced.safetensors grid_free_balanced_level estimator
	$(TRAIN) $(GRID_FREE) --reshape balanced --steps 2000 --learning-rate 0.0005 \
	    --cool $@_level.safetensors.checkpoint --estimator estimator.safetensors --compile

grid_free_fast: start_grid_free_fast.safetensors estimator
	$(TRAIN) $(GRID_FREE) --reshape fast --steps 2400 --learning-rate 0.0012 \
	    --estimator estimator.safetensors --validate-every 1200

texture:
	$(TRAIN) --model texture --preset fast --steps 3000 --batch 12 --crop 96 --learning-rate 0.003 \
	    --validate-every 500
