# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The commit that holds each file's starting file.
START := 5f86d03
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv

UNCHANGED := best balanced fast
FILES := $(UNCHANGED) paper estimator grid_free_balanced grid_free_fast texture
.PHONY: all dictionary grid_free_balanced_level grid_free_balanced_cooled $(FILES)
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
	$(TRAIN) --model locator --init $< --steps 3600 --batch 32 --crop 80 --learning-rate 0.003 \
	    --validate-every 250

GRID_FREE = --model grid-free --part joint --candidates 2 --batch 8 --crop 96 \
    --teacher start_balanced.safetensors --estimator start_estimator.safetensors
GUIDES = start_balanced.safetensors start_estimator.safetensors

grid_free_balanced_level: start_grid_free_balanced.safetensors $(GUIDES)
	$(TRAIN) $(GRID_FREE) --init $< --steps 2066 --learning-rate 0.0005 --decay 0 \
	    --validate-every 500 --compile

grid_free_balanced_cooled: start_grid_free_balanced.safetensors grid_free_balanced_level
	$(TRAIN) $(GRID_FREE) --init $< --steps 1250 --learning-rate 0.0005 --validate-every 1250 \
	    --cool grid_free_balanced_level.safetensors.checkpoint --compile

grid_free_balanced: grid_free_balanced_cooled
	$(TRAIN) $(GRID_FREE) --init $<.safetensors --steps 280 --learning-rate 0.00012 --seed 1 \
	    --validate-every 280 --compile

grid_free_fast: start_grid_free_fast.safetensors $(GUIDES)
	$(TRAIN) $(GRID_FREE) --init $< --steps 1800 --learning-rate 0.0012 --validate-every 900

texture:
	$(TRAIN) --model texture --preset fast --steps 3000 --batch 12 --crop 96 --learning-rate 0.003 \
	    --validate-every 500
